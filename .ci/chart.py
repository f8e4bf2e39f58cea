"""Lints and renders the Helm chart, checks the result against Kubernetes' schemas, and prints it as JSON."""

import json
import sys
from pathlib import Path

import helm_python as helm
import kubernetes_validate
import yaml

CHART = "deploy/helm/hookflume"
OLDEST_KUBERNETES = "1.30"
# Operators bring the schemas of these, so they are only parsed.
CUSTOM_KINDS = {"ScaledObject", "PodMonitor", "PrometheusRule"}


def render(values: dict) -> list[dict]:
    report = helm.lint(CHART, values, strict=True, kube_version=OLDEST_KUBERNETES)
    if report.get("errors") or not report["total_charts_linted"]:
        sys.exit(f"helm lint: {json.dumps(report, indent=2)}")
    with helm.Chart.load(CHART) as chart:
        files = chart.render(values, name="hookflume", namespace="webhooks")
    manifests = [manifest for text in files.values() for manifest in yaml.safe_load_all(text) if manifest]
    for manifest in manifests:
        if manifest["kind"] not in CUSTOM_KINDS:
            kubernetes_validate.validate(manifest, OLDEST_KUBERNETES, strict=True)
    return manifests


everything = yaml.safe_load(Path(CHART, "ci/everything-values.yaml").read_text())
everything["monitoring"]["rules"] = Path("deploy/prometheus/alerts.yml").read_text()
json.dump({"defaults": render({}), "everything": render(everything)}, sys.stdout)
