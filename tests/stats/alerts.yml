# For `promtool test rules`. A sample is 15 s, and each incident starts at the twentieth.
rule_files: [../../docs/alerts.yml]
evaluation_interval: 15s
tests:
  - name: a small tenant fails and another is slow, beside a large one with more of both
    interval: 15s
    input_series:
      - { series: 'tenants_requests{key="large",type="str"}', values: 9000x30 }
      - { series: 'tenants_errors{key="large",type="str"}', values: 90x30 }
      - { series: 'tenants_slow{key="large",type="str"}', values: 90x30 }
      - { series: 'tenants_requests{key="failing",type="str"}', values: 17x30 }
      - { series: 'tenants_errors{key="failing",type="str"}', values: 4x19 12x10 }
      - { series: 'tenants_requests{key="slow",type="str"}', values: 17x30 }
      - { series: 'tenants_slow{key="slow",type="str"}', values: 4x19 12x10 }
      - { series: 'tenants_requests{key="other",type="other"}', values: 50x30 }
      - { series: 'tenants_errors{key="other",type="other"}', values: 40x30 }
      - { series: 'tenants_slow{key="other",type="other"}', values: 40x30 }
    alert_rule_test:
      - { eval_time: 5m, alertname: TenantFailing }
      - { eval_time: 5m, alertname: TenantSlow }
      - eval_time: 5m15s
        alertname: TenantFailing
        exp_alerts:
          - exp_labels: { key: failing, type: str }
            exp_annotations: { summary: Over a fifth of the requests of failing fail }
      - eval_time: 5m15s
        alertname: TenantSlow
        exp_alerts:
          - exp_labels: { key: slow, type: str }
            exp_annotations: { summary: Over a fifth of the requests of slow are slow }

  - name: a surge, after a first start in which a steady tenant seemed to rise
    interval: 15s
    input_series:
      - { series: tenants_span, values: 5 20 35 50 65 80 65x24 }
      - { series: 'tenants_rising{key="steady",type="str"}', values: 150x7 70x1 stale }
      - { series: 'tenants_rising{key="surging",type="str"}', values: 3x19 45x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TenantSurging }
      - { eval_time: 2m15s, alertname: TenantSurging }
      - { eval_time: 5m, alertname: TenantSurging }
      - eval_time: 5m15s
        alertname: TenantSurging
        exp_alerts:
          - exp_labels: { key: surging, type: str }
            exp_annotations: { summary: surging has gained over 20 requests a second }
