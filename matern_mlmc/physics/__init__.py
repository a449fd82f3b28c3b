"""What a flow problem is stated with: conditions, data, expressions and quantities."""
