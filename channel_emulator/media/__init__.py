"""Channel models: from who transmitted to what each node's radio reports."""
