"""The models: what each must offer (`base`), how it is stored (`storage`) and how it is found (`loading`)."""
