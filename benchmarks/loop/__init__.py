"""`GroupDROLoop` beside other ways to train a whole network for the worst group."""
