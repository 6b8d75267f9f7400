"""The sparse products and layer interception that all defenses share. This package needs only torch and PyG."""
