// Runs dynalite, an independent implementation of DynamoDB, as the table of the shared cache.
import { once } from "node:events";
import { CreateTableCommand, DynamoDBClient } from "@aws-sdk/client-dynamodb";
import dynalite from "dynalite";

/** A token table on loopback, and the variables that point a broker at it. */
export async function startDynalite() {
  const server = dynalite({ createTableMs: 0 });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const endpoint = `http://127.0.0.1:${server.address().port}`;
  const credentials = { accessKeyId: "test", secretAccessKey: "test" };
  const client = new DynamoDBClient({ endpoint, region: "eu-west-1", credentials, defaultsMode: "standard" });
  const name = "tokens";
  await client.send(
    new CreateTableCommand({
      TableName: name,
      BillingMode: "PAY_PER_REQUEST",
      KeySchema: [{ AttributeName: "id", KeyType: "HASH" }],
      AttributeDefinitions: [{ AttributeName: "id", AttributeType: "S" }],
    }),
  );
  function close() {
    client.destroy();
    server.closeAllConnections();
    return new Promise((resolve) => server.close(resolve));
  }
  return { name, client, server, close, variables: { D1_TOKEN_TABLE: name, AWS_ENDPOINT_URL_DYNAMODB: endpoint } };
}
