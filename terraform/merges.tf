# Metrics, charts and alerts for bigquery-merge, which logs one line for each table in each call.
locals {
  # One entry, or none where nothing merges.
  merges = [
    for merge in [module.layout.merge] : {
      service = local.service_names[merge.function]
      minutes = merge.minutes
      # The longest that a healthy deployment goes between two answers, with time for the metrics to arrive.
      gap_minutes = merge.minutes + ceil(local.functions[merge.function].timeout_seconds / 60) + 5
    } if merge != null
  ]

  # By log field. The status is counted, and the others are distributions with this many buckets.
  merge_fields = { status = null, events = 1, bytesProcessed = 1, mergeMs = 40, behindSeconds = 1 }
  merge_labels = ["pipeline", "table", "status"]

  # The selectors are left open for further labels.
  merge_series = {
    for series in ["status", "events_sum", "bytesProcessed_sum", "mergeMs_bucket", "behindSeconds_sum", "behindSeconds_count"] :
    series => "logging_googleapis_com:user_${local.metric_prefix}_merge_${series}{monitored_resource=\"cloud_run_revision\""
  }

  # Shorter windows would be empty between two calls.
  merge_queries = [
    for merge in local.merges : {
      statuses = "sum by (status) (increase(${local.merge_series.status}}[${merge.gap_minutes}m]))"
      events   = "sum by (table) (rate(${local.merge_series.events_sum}}[${merge.gap_minutes}m]))"
      bytes    = "3600 * sum by (table) (rate(${local.merge_series.bytesProcessed_sum}}[${merge.gap_minutes}m]))"
      time     = "histogram_quantile(0.95, sum by (le) (rate(${local.merge_series.mergeMs_bucket},status=\"merged\"}[${merge.gap_minutes}m])))"
      calls    = "sum by (response_code) (increase(${local.requests},service_name=\"${merge.service}\"}[${merge.gap_minutes}m]))"
      failed   = "sum by (table) (increase(${local.merge_series.status},status=\"failed\"}[${merge.gap_minutes}m]))"
      errors   = "sum(increase(${local.requests},service_name=\"${merge.service}\",response_code_class=\"5xx\"}[${merge.gap_minutes}m]))"
      behind = {
        for name, statuses in { keyed = "status!=\"keyless\"", waiting = "status=~\"skipped|busy\"" } : name => join(" / ", [
          for series in ["behindSeconds_sum", "behindSeconds_count"] :
          "sum by (table) (increase(${local.merge_series[series]},${statuses}}[${merge.gap_minutes}m]))"
        ])
      }
    }
  ]

  merge_charts = flatten([
    for queries in local.merge_queries : [
      { title = "Recent merges, by status", query = queries.statuses },
      { title = "Time since a replica was current, seconds", query = queries.behind.keyed },
      { title = "Events merged a second", query = queries.events },
      { title = "Bytes that merges process an hour", query = queries.bytes },
      { title = "Time to merge a table, 95th percentile, ms", query = queries.time },
      { title = "Recent calls of the merge, by response", query = queries.calls },
    ]
  ])

  merge_alerts = [
    for index, merge in local.merges : {
      # A call that cannot start, or is killed, names no table.
      merge_failed = {
        title   = "a merge failed"
        query   = "${local.merge_queries[index].failed} > 0 or on () ${local.merge_queries[index].errors} > 0"
        minutes = 0
        advice  = "The log of bigquery-merge names the cause and the next step. The events stay staged, and the next call tries again."
      }
      # Any table is one period behind when a call finds it, so a single missed turn is no alarm.
      merge_behind = {
        title   = "a replica stays behind"
        query   = "${local.merge_queries[index].behind.waiting} > ${merge.minutes * 60 + var.lag_alert_seconds}"
        minutes = 0
        advice  = "Calls keep passing the table over. If its status is skipped, raise mergeConcurrency or merge_timeout_seconds. If it is busy, look for a long merge or another process that holds its lease."
      }
      # Counted by requests, since a call with no tables logs no line. The wait keeps a new deployment quiet
      # until its first call. Monitoring allows a wait of one day at most, so the window takes the rest.
      merge_silent = {
        title   = "merges have stopped"
        query   = "(sum(increase(${local.requests},service_name=\"${merge.service}\"}[${5 + max(0, merge.gap_minutes - 1440)}m])) or vector(0)) == 0"
        minutes = min(merge.gap_minutes, 1440)
        advice  = "Nothing has called bigquery-merge, so the replicas are not changing. Check its Scheduler job."
      }
    }
  ]
}

resource "google_logging_metric" "merge" {
  for_each = { for field, buckets in local.merge_fields : field => buckets if length(local.merges) > 0 }

  project     = var.project_id
  name        = "${local.metric_prefix}_merge_${each.key}"
  description = "${each.key} in Spanferry's merge lines"
  filter = join(" AND ", compact([
    "resource.type=\"cloud_run_revision\"",
    "resource.labels.service_name=\"${one(local.merges).service}\"",
    "jsonPayload.message=\"merge\"",
    each.value == null ? "" : "jsonPayload.metadata.${each.key}>=0",
  ]))
  value_extractor  = each.value == null ? null : "EXTRACT(jsonPayload.metadata.${each.key})"
  label_extractors = { for label in local.merge_labels : label => "EXTRACT(jsonPayload.metadata.${label})" }

  metric_descriptor {
    metric_kind = "DELTA"
    value_type  = each.value == null ? "INT64" : "DISTRIBUTION"

    dynamic "labels" {
      for_each = local.merge_labels
      content {
        key = labels.value
      }
    }
  }

  dynamic "bucket_options" {
    for_each = each.value[*]
    content {
      exponential_buckets {
        num_finite_buckets = each.value
        growth_factor      = 1.5
        scale              = 0.5
      }
    }
  }

  depends_on = [time_sleep.apis]
}
