# Its starting values and its mask are model.adjacency and model.mask.
{}
