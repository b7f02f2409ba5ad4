"""The built-in analyzer and stage plugins, one folder a device."""
