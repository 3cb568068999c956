locals {
  common_alerts = {
    severe = {
      title   = "events became severe dead letters"
      query   = "sum by (pipeline) (increase(${local.series.severe.sum}[10m])) > 0"
      minutes = 0
      advice  = "These are not retried. Read error_message in the files under severe/, fix the cause, and replay them with --runMode=retryDLQ."
    }
  }

  stream_alerts = {
    lag = {
      title   = "changes arrive late"
      query   = "${local.median_lag_query} > ${var.lag_alert_seconds}"
      minutes = 10
      advice  = "Most batches are behind the source, as is usual in a backfill. Otherwise check the target's load, and raise sizing.max_instances if it has room."
    }
    backlog = {
      title   = "messages are waiting"
      query   = "${local.oldest_message_query} > ${var.lag_alert_seconds}"
      minutes = 10
      advice  = "A function is failing or at its instance cap. Read its log."
    }
    failures = {
      title   = "a function keeps failing"
      query   = "${local.stream_failures_query} > 0"
      minutes = 15
      advice  = "The function's log names the cause and the next step."
    }
  }

  scd_alerts = {
    for name, query in local.scd_failure_queries : name => {
      title   = "the job ${name} is failing"
      query   = query
      minutes = 0
      advice  = "The function's log names the cause and the next step. If it ran out of memory, raise sizing.memory_mib: its input spills to a disk that is memory."
    }
  }

  reader_alerts = [
    for _ in range(local.has_reader ? 1 : 0) : {
      reader_silent = {
        title   = "the change reader has stopped"
        query   = "(sum(increase(${local.series.checkpointAgeSeconds.count}[5m])) or vector(0)) == 0"
        minutes = 15
        advice  = "No call of change-reader has finished. Check its two Scheduler jobs and its log."
      }
      reader_stalled = {
        title   = "the change reader is behind"
        query   = "${local.means.checkpointAgeSeconds} > ${var.lag_alert_seconds}"
        minutes = 10
        advice  = "The oldest checkpoint is not keeping up. Read the log of change-reader."
      }
      retention = {
        title   = "a checkpoint is nearing the stream's retention"
        query   = "${local.means.retentionUsed} > 0.5"
        minutes = 0
        advice  = "Changes that expire unread are lost to MySQL. Raise the change stream's retention_period now, then find what holds the reader back."
      }
    }
  ]
}

resource "google_monitoring_alert_policy" "alert" {
  for_each = merge(
    local.common_alerts,
    { for name, alert in local.stream_alerts : name => alert if local.has_stream },
    local.scd_alerts,
    concat(local.reader_alerts, local.merge_alerts)...
  )

  project               = var.project_id
  display_name          = "${var.name}: ${each.value.title}"
  combiner              = "OR"
  notification_channels = var.notification_channels
  user_labels           = local.labels

  conditions {
    display_name = each.value.title
    condition_prometheus_query_language {
      query               = each.value.query
      duration            = "${each.value.minutes * 60}s"
      evaluation_interval = "60s"
      # Monitoring learns of a new metric some minutes after Logging has made it.
      disable_metric_validation = true
    }
  }

  documentation {
    mime_type = "text/markdown"
    content   = each.value.advice
  }

  depends_on = [google_logging_metric.field, google_logging_metric.merge]
}
