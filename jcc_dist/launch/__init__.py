"""Starting, finding and stopping Ray nodes and MLflow servers."""
