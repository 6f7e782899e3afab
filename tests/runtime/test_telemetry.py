import os
import subprocess
import sys


def test_importing_the_package_turns_telemetry_off_before_onnx_runtime_starts():
    program = """
import os, sys, lilac_codec
assert os.environ["ORT_DISABLE_TELEMETRY"] == "1" and "onnxruntime" not in sys.modules
"""
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
