# --pythonTextTransformGcsPath=examples/udf/soft_delete.py --pythonTextTransformFunctionName=transform


def transform(event: dict) -> dict:
    """Keeps deleted rows in the replica, and marks them."""
    event["is_removed"] = event["_metadata_deleted"]
    event["_metadata_deleted"] = False
    return event
