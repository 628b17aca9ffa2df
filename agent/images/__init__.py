"""Images on this node: the blob store, and the conversion of OCI images into what a VM boots."""
