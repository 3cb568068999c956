locals {
  # In the functions' project and in the output's, where those differ.
  bigquery_apis = {
    for pair in setproduct(distinct([var.project_id, module.layout.output_project]), ["bigquery", "bigquerystorage"]) :
    join("/", pair) => { project = pair[0], api = pair[1] } if var.bigquery != null
  }
}

# Apart from the fixed list of APIs, a change to which would replace the agents' grants.
resource "google_project_service" "bigquery" {
  for_each = local.bigquery_apis

  project            = each.value.project
  service            = "${each.value.api}.googleapis.com"
  disable_on_destroy = false

  depends_on = [time_sleep.apis]
}

resource "google_project_iam_member" "function" {
  for_each = { for key, grant in local.grants : key => grant if grant.kind == "project" }

  project = each.value.target
  role    = each.value.role
  member  = google_service_account.function[each.value.function].member

  depends_on = [time_sleep.accounts, google_project_service.bigquery]
}

# One entry in the access list. The IAM resources rewrite the whole list, and can drop a dataset's authorized views.
resource "google_bigquery_dataset_access" "function" {
  for_each = { for key, grant in local.grants : key => grant if grant.kind == "dataset" }

  project    = split("/", each.value.target)[0]
  dataset_id = split("/", each.value.target)[1]
  # BigQuery reads the role back by its older name, so the newer one would show as a change in every plan.
  role          = { "roles/bigquery.dataEditor" = "WRITER" }[each.value.role]
  user_by_email = google_service_account.function[each.value.function].email

  depends_on = [time_sleep.accounts, google_project_service.bigquery]
}
