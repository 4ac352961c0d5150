# For SketchCollector(tenants, "tenants", last=60, rising=60). Set the numbers to suit your traffic.
groups:
  - name: tenants
    rules:
      - alert: TenantFailing
        expr: tenants_errors{type!="other"} >= 5 and tenants_errors / tenants_requests > 0.2
        for: 15s
        annotations:
          summary: "Over a fifth of the requests of {{ $labels.key }} fail"

      - alert: TenantSlow
        expr: tenants_slow{type!="other"} >= 5 and tenants_slow / tenants_requests > 0.2
        for: 15s
        annotations:
          summary: "Over a fifth of the requests of {{ $labels.key }} are slow"

      # In a new table every key rises from nothing, so this waits until there is a past.
      - alert: TenantSurging
        expr: tenants_rising > 20 and on (job, instance) min_over_time(tenants_span[2m]) >= 60
        for: 15s
        annotations:
          summary: "{{ $labels.key }} has gained over 20 requests a second"
