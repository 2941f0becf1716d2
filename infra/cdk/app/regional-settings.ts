import { Aws, CfnRule, Fn, type Stack } from "aws-cdk-lib";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import type { Settings } from "./settings.js";

const REGIONAL_ARNS = ["alarmTopicArn", "storageKeyArn"];
/** The settings that name a resource which only a stack in the same region can use. */
export const REGIONAL_SETTINGS = [...REGIONAL_ARNS, "vpc"];

/** The app's stack has no env, so CloudFormation checks the region, before it creates anything. */
export function addRegionRule(stack: Stack, settings: Settings): void {
  const arns = REGIONAL_ARNS.flatMap((name) => {
    const region = settings.text(name)?.split(":")[3];
    return region ? [{ name, region }] : [];
  });
  if (!arns.length) return;
  if (new Set(arns.map(({ region }) => region)).size > 1) {
    const reason = arns.map(({ name, region }) => `${name} is in ${region}`).join(", but ");
    throw invalidSetting(`${reason}.`, "Both must be in the stack's region.");
  }
  const assertions = arns.map(({ name, region }) => ({
    assert: Fn.conditionEquals(Aws.REGION, region),
    assertDescription: `${name} is in ${region}. Deploy there, or set it to an ARN in this region.`,
  }));
  new CfnRule(stack, "RegionOfSettings", { assertions });
}
