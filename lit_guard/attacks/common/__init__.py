"""What the families of attacks share: budgets, surrogates, losses and constraints."""
