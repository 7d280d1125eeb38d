"""Small tools that every package uses. They know nothing of filters, agents or networks."""
