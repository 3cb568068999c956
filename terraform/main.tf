module "layout" {
  source = "./modules/layout"

  project_id = var.project_id
  region     = var.region
  name       = var.name
  forward    = var.forward
  reverse    = var.reverse
  bigquery   = var.bigquery
  scd        = var.scd
}

locals {
  functions            = module.layout.functions
  has_stream           = length(module.layout.topics) > 0
  labels               = merge(var.labels, { spanferry = var.name })
  data_deletion_policy = var.delete_data_on_destroy ? "DELETE" : "ABANDON"
}

# The list is fixed, since any change to it defers the lookups below and so replaces the agents' grants.
resource "google_project_service" "api" {
  for_each = toset([
    "artifactregistry", "cloudbuild", "cloudfunctions", "cloudresourcemanager", "cloudscheduler", "iam", "logging",
    "monitoring", "pubsub", "run", "secretmanager", "spanner", "storage",
  ])

  project            = var.project_id
  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

# An API and its service agent become usable some time after it is enabled.
resource "time_sleep" "apis" {
  create_duration = "60s"
  depends_on      = [google_project_service.api]
}

data "google_project" "this" {
  project_id = var.project_id
  depends_on = [time_sleep.apis]
}

# Looking the agent up is what creates it.
data "google_storage_project_service_account" "this" {
  project    = var.project_id
  depends_on = [time_sleep.apis]
}
