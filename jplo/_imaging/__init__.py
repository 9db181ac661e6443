"""Pictures and crystals: searches by projection, and the evidence that they bring."""
