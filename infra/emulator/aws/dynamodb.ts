import { isDeepStrictEqual } from "node:util";
import { type AwsInput, optionalText, requiredText, ServiceError, unknownOperation } from "./service.js";

type Item = Readonly<Record<string, unknown>>;

function mapOf(input: AwsInput, name: string): Item {
  return Object(input[name] ?? {});
}

function idOf(item: Item): string {
  const id: unknown = Object(item.id).S;
  if (typeof id === "string" && id) return id;
  throw new ServiceError("ValidationException", "The key id must be a string that is not empty.");
}

/** Knows `attribute_not_exists(name)` and `name = :value`. */
function parseCondition(condition: string): { name: string; placeholder?: string | undefined } {
  const [, absentName] = /^attribute_not_exists\((#?\w+)\)$/.exec(condition) ?? [];
  if (absentName) return { name: absentName };
  const [, name, placeholder] = /^(#?\w+) = (:\w+)$/.exec(condition) ?? [];
  if (name) return { name, placeholder };
  throw unknownOperation(`the condition ${condition}`);
}

function meetsCondition(input: AwsInput, item: Item | undefined): boolean {
  const condition = optionalText(input, "ConditionExpression");
  if (condition === undefined) return true;
  const { name, placeholder } = parseCondition(condition);
  const attribute = name.startsWith("#") ? mapOf(input, "ExpressionAttributeNames")[name] : name;
  const values = mapOf(input, "ExpressionAttributeValues");
  const hasExactValues = Object.keys(values).join() === (placeholder ?? "");
  if (typeof attribute !== "string" || !hasExactValues) {
    throw new ServiceError("ValidationException", "The expression's names and values are not those that it uses.");
  }
  const value = item?.[attribute];
  return placeholder ? isDeepStrictEqual(value, values[placeholder]) : value === undefined;
}

/** DynamoDB's GetItem and PutItem, for tables whose key is the string `id`. */
export class DynamoDb {
  readonly #tables = new Map<string, Map<string, Item>>();

  createTable(name: string): string {
    this.#tables.set(name, new Map());
    return name;
  }

  call(operation: string, input: AwsInput): object {
    if (operation !== "GetItem" && operation !== "PutItem") throw unknownOperation(operation);
    const items = this.#tables.get(requiredText(input, "TableName"));
    if (!items) throw new ServiceError("ResourceNotFoundException", "Requested resource not found");
    if (operation === "GetItem") return { Item: items.get(idOf(mapOf(input, "Key"))) };

    const item = mapOf(input, "Item");
    if (!meetsCondition(input, items.get(idOf(item)))) {
      throw new ServiceError("ConditionalCheckFailedException", "The conditional request failed");
    }
    items.set(idOf(item), item);
    return {};
  }
}
