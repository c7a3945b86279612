"""Writes a policy for deployment, as C or as ONNX, with observation normalisation and action bounds inside."""

from sb3_ramu.export.c_files import export_c
from sb3_ramu.export.limits import observation_status
from sb3_ramu.export.onnx_file import export_onnx
from sb3_ramu.export.switching import with_fallback

__all__ = ["export_c", "export_onnx", "observation_status", "with_fallback"]
