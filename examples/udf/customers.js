// --javascriptTextTransformGcsPath=examples/udf/customers.js --javascriptTextTransformFunctionName=transform

/** Drops test accounts, hides the name in each e-mail address, and sends customers to a dataset of their own. */
// oxlint-disable-next-line no-unused-vars -- called by name
function transform(text) {
  var event = JSON.parse(text);
  if (event._metadata_table !== "customers") return text;
  if (event.is_test) return null;
  if (event.email) event.email = event.email.replace(/^[^@]*/, "•••");
  event._metadata_dataset = "crm";
  return JSON.stringify(event);
}
