import { randomUUID } from "node:crypto";
import { DynamoDBClient, GetItemCommand, PutItemCommand } from "@aws-sdk/client-dynamodb";
import { type Clock, DAY_MS } from "../../../core/async/clock.js";
import { sdkOptions } from "../../../core/aws/sdk-options.js";
import { errorName } from "../../../core/untrusted-input.js";
import type { TokenTable } from "./shared-cache.js";

export function dynamoTable(
  tableName: string,
  clock: Clock,
  client: Pick<DynamoDBClient, "send"> = new DynamoDBClient(sdkOptions(tableName)),
): TokenTable {
  return {
    async read(id, abortSignal) {
      const key = { id: { S: id } };
      const get = new GetItemCommand({ TableName: tableName, Key: key, ConsistentRead: true });
      const { Item: item } = await client.send(get, { abortSignal });
      return {
        content: item && (item.content?.S ?? ""),
        async replace(content, abortSignal) {
          // The TTL only removes a deleted broker's item. It deletes late, so token expiry is checked in code.
          const ttl = Math.floor((clock.now() + DAY_MS) / 1000);
          const put = new PutItemCommand({
            TableName: tableName,
            Item: { ...key, revision: { S: randomUUID() }, content: { S: content }, ttl: { N: String(ttl) } },
            ConditionExpression: item?.revision ? "#revision = :seen" : "attribute_not_exists(#revision)",
            ExpressionAttributeNames: { "#revision": "revision" },
            ExpressionAttributeValues: item?.revision && { ":seen": item.revision },
          });
          try {
            await client.send(put, { abortSignal });
            return true;
          } catch (error) {
            if (errorName(error) === "ConditionalCheckFailedException") return false;
            throw error;
          }
        },
      };
    },
  };
}
