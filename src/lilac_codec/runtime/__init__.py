"""What runs a model: PyTorch, or ONNX Runtime on its exported graphs."""
