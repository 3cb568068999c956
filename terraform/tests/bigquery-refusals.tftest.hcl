variables {
  project_id = "my-project"
  region     = "us-central1"
}

run "spanner_option" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { spannerProjectId = "other" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "spannerProjectId is not an option")
    error_message = "Refused for another reason."
  }
}

run "unclear_apply_merge" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { applyMerge = "never" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "Set true or false")
    error_message = "Refused for another reason."
  }
}

run "frequency_too_low" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { mergeFrequencyMinutes = 0 } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "from 1 to 1440")
    error_message = "Refused for another reason."
  }
}

run "frequency_too_high" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { mergeFrequencyMinutes = 1441 } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "from 1 to 1440")
    error_message = "Refused for another reason."
  }
}

run "frequency_not_a_number" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { mergeFrequencyMinutes = "5m" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "from 1 to 1440")
    error_message = "Refused for another reason."
  }
}

run "timeout_past_schedulers" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = {}, merge_timeout_seconds = 3600 }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "from 60 to 1800")
    error_message = "Refused for another reason."
  }
}

run "dataset_with_its_project" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = {}, datasets = ["warehouse.shop"] }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "not a dataset's ID")
    error_message = "Refused for another reason."
  }
}

run "unlisted_dataset" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { outputDatasetTemplate = "replicas" }, datasets = ["shop"] }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "Add it to bigquery.datasets")
    error_message = "Refused for another reason."
  }
}

run "missing_udf" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { javascriptTextTransformGcsPath = "absent.js" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "not a file")
    error_message = "Refused for another reason."
  }
}

run "only_forward_names_its_input" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", inputFilePattern = "gs://kept/stream/" } }
    bigquery = { options = {} }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "lacks inputFilePattern")
    error_message = "Refused for another reason."
  }
}

run "records_within_the_input" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    bigquery = { options = { inputFilePattern = "gs://kept/*/**.avro", deadLetterQueueDirectory = "gs://kept/dlq" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "bigquery writes within the input of bigquery")
    error_message = "Refused for another reason."
  }
}

run "records_within_forwards_input" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", inputFilePattern = "gs://kept/stream/" } }
    bigquery = { options = { inputFilePattern = "gs://kept/stream/shop/", deadLetterQueueDirectory = "gs://kept/stream/dlq" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "bigquery writes within the input of forward")
    error_message = "Refused for another reason."
  }
}

run "filtered_events_within_the_input" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", filteredEventsDirectory = "gs://kept/stream/filtered" } }
    bigquery = { options = { inputFilePattern = "gs://kept/stream/" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "forward writes within the input of bigquery")
    error_message = "Refused for another reason."
  }
}

run "shared_dead_letters" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", deadLetterQueueDirectory = "gs://kept/dlq" } }
    bigquery = { options = { deadLetterQueueDirectory = "gs://kept/dlq/" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "share a deadLetterQueueDirectory")
    error_message = "Refused for another reason."
  }
}

run "records_within_forwards_retries" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", deadLetterQueueDirectory = "gs://kept/dlq" } }
    bigquery = { options = { deadLetterQueueDirectory = "gs://kept/dlq/retry/analytics" } }
  }
  expect_failures = [output.functions]
  assert {
    condition     = strcontains(one(local.problems), "lie within each other")
    error_message = "Refused for another reason."
  }
}

run "neighbouring_folders_are_allowed" {
  command = plan
  module {
    source = "./modules/layout"
  }
  variables {
    forward  = { options = { instanceId = "main", databaseId = "shop", inputFilePattern = "gs://kept/stream", deadLetterQueueDirectory = "gs://kept/stream-dlq" } }
    bigquery = { options = { inputFilePattern = "gs://kept/stream", deadLetterQueueDirectory = "gs://kept/stream-dlq/analytics" } }
  }
  assert {
    condition     = length(local.problems) == 0
    error_message = "Folders that only begin alike do not overlap."
  }
}
