"""What the data say of the parameters: errors, posteriors, edges and parents."""
