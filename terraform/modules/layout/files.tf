locals {
  repository = abspath("${path.module}/../../..")
  source_files = sort(concat(
    ["package.json", "package-lock.json", "tsconfig.json"],
    tolist(fileset(local.repository, "{functions,shared,cli}/**/*.{ts,py,java}")),
  ))

  file_options = [
    "config", "sessionFilePath", "schemaOverridesFilePath", "sourceConfigURL", "shardingContextFilePath",
    "transformationContextFilePath", "transformationModule", "shardingModule", "sourceShardsFilePath",
    "transformationJarPath", "shardingCustomJarPath", "javascriptTextTransformGcsPath", "pythonTextTransformGcsPath",
  ]
  named_files = flatten([
    for pipeline, given in local.given : [
      for option, path in given : { pipeline = pipeline, option = option, path = path } if contains(local.file_options, option)
    ]
  ])
  local_files = [for each in local.named_files : each if !startswith(each.path, "gs://")]

  # They go in the configuration's folder, where its relative paths will look for them.
  config_files = flatten([
    for name, pipeline in local.pipelines : [
      for relative in pipeline.config_files :
      { pipeline = name, option = null, relative = relative, path = "${dirname(lookup(local.given[name], "config", "."))}/${relative}" }
    ]
  ])

  # The hash changes the environment, and so redeploys. The file keeps its name, whose ending tells a module's language.
  upload_folders = {
    for each in local.local_files : "${each.pipeline}/${each.option}" => "${each.pipeline}/${each.option}/${join("-", concat(
      [try(substr(filesha256(each.path), 0, 16), "missing")],
      [
        for hashes in [[for other in local.config_files : try(filesha256(other.path), "") if other.pipeline == each.pipeline]] :
        substr(sha256(join("", hashes)), 0, 16) if each.option == "config" && length(hashes) > 0
      ],
    ))}"
  }
  uploads = merge(
    {
      for each in local.local_files : "${each.pipeline}/${each.option}" => merge(each, {
        object = "${local.upload_folders["${each.pipeline}/${each.option}"]}/${basename(each.path)}"
      })
    },
    {
      for each in local.config_files : "${each.pipeline}/config/${each.relative}" => {
        pipeline = each.pipeline
        option   = null
        path     = each.path
        object   = "${lookup(local.upload_folders, "${each.pipeline}/config", "missing")}/${each.relative}"
      }
    },
  )

  shards_text = try(file(local.uploads["reverse/sourceShardsFilePath"].path), "")

  remote_files = {
    for name, pipeline in local.pipelines : name => concat(
      flatten([for each in local.named_files : split(",", replace(each.path, ", ", ",")) if each.pipeline == name && startswith(each.path, "gs://")]),
      pipeline.readable_files,
      # Certificates, named in connectionProperties.
      name == "reverse" ? regexall("gs://[a-z0-9._-]+/", local.shards_text) : [],
    )
  }
}
