"""The nouns that every layer shares: settings, optics, stacks and errors."""
