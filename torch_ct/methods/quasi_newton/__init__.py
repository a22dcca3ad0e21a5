"""The fast paths behind `method="auto"`."""
