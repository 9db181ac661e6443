"""From a diffractometer's files to atoms. It needs the extra `crystals`."""
