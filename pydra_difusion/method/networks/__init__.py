"""The small U-Net, and the published one."""
