"""What hidden confounding could do to an effect."""
