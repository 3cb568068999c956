locals {
  forward_database = try("${local.spanner_project.forward}/${local.given.forward.instanceId}/${local.given.forward.databaseId}", "//")
  shadow_database = try(
    "${local.spanner_project.forward}/${local.given.forward.shadowTableSpannerInstanceId}/${local.given.forward.shadowTableSpannerDatabaseId}",
    local.forward_database,
  )

  forward_writer_grants = concat(
    [for database in [local.forward_database, local.shadow_database] : { kind = "database", target = database, role = "roles/spanner.databaseUser" }],
    [
      for bucket in try(regex(local.folder_pattern, "${local.given.forward.filteredEventsDirectory}/"), []) :
      { kind = "bucket", target = bucket, role = "roles/storage.objectUser" } if bucket != "" && !endswith(bucket, "/")
    ],
  )

  forward_functions = [
    for pipeline in [var.forward] : [
      {
        name        = "forward-file"
        pipeline    = "forward"
        entry_point = "forward-file"
        sizing      = pipeline.sizing
        topic       = local.file_topics.forward
        grants      = concat(local.forward_writer_grants, local.file_feed_grants.forward)
      },
      {
        name        = "forward-retry"
        pipeline    = "forward"
        entry_point = "retry-file"
        sizing      = merge(pipeline.sizing, { max_instances = local.retry_instances })
        topic       = "${var.name}-forward-retry"
        grants      = local.forward_writer_grants
      },
      {
        name        = "forward-sweep"
        pipeline    = "forward"
        entry_point = "sweep"
        sizing      = local.sweep_sizing
        schedules   = ["* * * * *"]
        grants = concat(local.file_feed_grants.forward, local.sweep_grants.forward, [
          { kind = "database", target = local.forward_database, role = "roles/spanner.databaseReader" },
          { kind = "database", target = local.shadow_database, role = "roles/spanner.databaseUser" },
        ])
      },
    ] if pipeline != null
  ]
}
