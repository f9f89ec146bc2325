"""The experiments of Park, Vlaski and Hanzo (2025), with the true optimum beside them."""
