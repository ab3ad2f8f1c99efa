"""A learned policy as one ONNX file. docs/onnx.md describes the file."""
