"""Research tools: reproducing papers, comparing runs, counting MACs, checking a device, and Grad-CAM."""
