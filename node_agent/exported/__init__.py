"""A learned policy as one ONNX file. docs/export.md describes the file."""
