"""Features, targets and groups in the forms that users bring, checked and left unchanged."""
