"""The trusted core: everything that a certificate rests on."""
