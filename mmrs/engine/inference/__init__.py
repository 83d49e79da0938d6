"""The sliding-window engine that validation, testing and prediction share."""
