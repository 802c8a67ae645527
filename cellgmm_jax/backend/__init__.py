"""What exists only because of XLA and devices. Each workaround names the fault that it avoids."""
