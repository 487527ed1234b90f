"""The driver, the lead that gives it iterates, and the log that it keeps."""
