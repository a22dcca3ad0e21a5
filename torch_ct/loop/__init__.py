"""`GroupDROLoop`: the user's optimizer trains a whole network, and its last layer is tuned and certified."""
