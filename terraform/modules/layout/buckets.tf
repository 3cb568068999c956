locals {
  bucket_prefix = "${replace(var.project_id, "/[.:]/", "-")}-${var.name}"
  code_bucket   = "${local.bucket_prefix}-code"

  # The bucket, then the folders before the first wildcard.
  folder_pattern = "^gs://([a-z0-9._-]+)/((?:[^/*?]+/)*)"

  dead_letters = {
    for name, given in local.given : name => one([
      for uri in [trimsuffix(lookup(given, "deadLetterQueueDirectory", "gs://${local.bucket_prefix}-${replace(name, ".", "-")}-dlq"), "/")] : {
        uri    = uri
        bucket = try(regex(local.folder_pattern, "${uri}/")[0], "")
        prefix = try(regex(local.folder_pattern, "${uri}/")[1], "")
      }
    ])
  }

  # A folder that the options name is in a bucket that exists. The others are created.
  data_buckets = concat(
    distinct([for name, input in local.inputs : input.bucket if !contains(keys(local.given[name]), "inputFilePattern")]),
    [for name, given in local.given : local.dead_letters[name].bucket if !contains(keys(given), "deadLetterQueueDirectory")],
  )

  notifications = merge(
    { for name, input in local.inputs : local.file_topics[name] => input },
    { for name, folder in local.dead_letters : "${var.name}-${name}-retry" => { bucket = folder.bucket, prefix = "${folder.prefix}retry/" } if local.kinds[name] != "scd" },
  )
}
