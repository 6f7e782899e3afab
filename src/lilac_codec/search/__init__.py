"""An encoder that searches: among tokens near the analysis's, for those whose decode is nearest the input."""
