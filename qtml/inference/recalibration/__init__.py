"""Another day's shots under a finished fit: whether its calibration still holds, and a new one."""
