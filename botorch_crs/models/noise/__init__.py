"""The noise of a sample: known, learned for each pair, or shared between paired arms."""
