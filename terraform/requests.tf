# Queries over Cloud Run's own count of requests, for the dashboard and the alerts.
locals {
  # The merge has an alert of its own, since its calls may be hours apart.
  stream_services = [for name, function in local.functions : local.service_names[name] if !function.is_scd_job && function.entry_point != "bigquery-merge"]
  scd_services    = { for name, function in local.functions : name => local.service_names[name] if function.is_scd_job }

  # The selector is left open for further labels.
  requests = "run_googleapis_com:request_count{monitored_resource=\"cloud_run_revision\""

  stream_failures_query = "sum by (service_name) (increase(${local.requests},response_code_class=\"5xx\",service_name=~\"${join("|", local.stream_services)}\"}[5m]))"
  scd_calls_query       = "sum by (service_name, response_code) (increase(${local.requests},service_name=~\"${join("|", values(local.scd_services))}\"}[5m]))"

  # A healthy load answers 503 too, but only after most of its timeout. So 503 is a failure when it comes
  # more often than once in half a timeout.
  scd_failure_queries = {
    for name, service in local.scd_services : name => join(" or ", [
      "sum(increase(${local.requests},service_name=\"${service}\",response_code_class=\"5xx\",response_code!=\"503\"}[10m])) > 0",
      "sum(increase(${local.requests},service_name=\"${service}\",response_code=\"503\"}[30m])) > ${ceil(30 * 60 / (max(60, local.functions[name].timeout_seconds) / 2)) + 1}",
    ])
  }
}
