"""Devices, transforms, the blur operator and fused kernels. Only this layer knows CPU from GPU."""
