"""From the nodes' asks to the frames that answer them."""
