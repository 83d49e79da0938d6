"""The libraries that run a network (torch, ONNX Runtime, OpenVINO), with ONNX export and its cache."""
