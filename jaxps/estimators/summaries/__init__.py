"""The fourth stage: from the weighted outcomes to a vector of estimates."""
