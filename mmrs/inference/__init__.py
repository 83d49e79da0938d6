"""A loaded model, the engines that run it, and the sliding window that testing and prediction share."""
