# The pipelines that read Datastream's files. They may share a folder, but each has its own notification and topic.
locals {
  input_patterns = {
    for name, given in local.given : name => lookup(given, "inputFilePattern", "gs://${local.bucket_prefix}-input/datastream/")
    if contains(["forward", "bigquery"], name)
  }
  inputs = {
    for name, pattern in local.input_patterns : name => {
      bucket = try(regex(local.folder_pattern, "${pattern}/")[0], "")
      prefix = try(regex(local.folder_pattern, "${pattern}/")[1], "")
    }
  }
  file_topics = { for name, _ in local.inputs : name => "${var.name}-${name}-files" }

  input_options = {
    for name, topic in local.file_topics : name => {
      inputFilePattern = local.input_patterns[name]
      fileTopic        = "projects/${var.project_id}/topics/${topic}"
    }
  }
  file_feed_grants = {
    for name, topic in local.file_topics : name => [
      { kind = "bucket", target = local.inputs[name].bucket, role = "roles/storage.objectViewer" },
      { kind = "topic", target = topic, role = "roles/pubsub.publisher" },
    ]
  }
}
