"""From a scan to its denoised result, by any denoiser of the registry."""
