openapi: 3.0.3
info:
  title: Syncpoint
  version: "1"
  description: >-
    Two-phase commit and sagas. A 2xx status says that the request was served, not that the work was done: read
    `outcome`. Later releases may add fields to responses, and values to `code`, `kind` and `state`.
  license: {name: Apache-2.0}
security: [{token: []}, {}]
tags:
  - {name: transactions}
  - {name: operator, description: "These need SYNCPOINT_HTTP_OPERATOR_TOKEN, if the server has one."}
  - {name: service}

paths:
  /v1/transactions:
    post:
      operationId: submit
      tags: [transactions]
      summary: Run one transaction or saga
      description: >-
        The id is an idempotency key: the same request again gives the first result. The body is read as JSON or YAML
        whatever its content type, and has at most 2 MiB.
      parameters:
        - name: wait
          in: query
          description: How long to wait for the outcome. `true` is 30s, and a duration may be up to 5m.
          schema: {type: string, default: "true", example: 10s}
        - {name: traceparent, in: header, description: The caller's span., schema: {type: string}}
        - {name: tracestate, in: header, schema: {type: string}}
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Transaction"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Transaction"}}
      responses:
        "200":
          description: The outcome, which may be a rollback.
          headers: {Location: {$ref: "#/components/headers/Location"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        "202":
          description: The wait is over. The transaction is in the journal, and runs to its end whatever fails.
          headers: {Location: {$ref: "#/components/headers/Location"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Problem"}
    get:
      operationId: list
      tags: [transactions]
      summary: List transactions, newest first
      parameters:
        - $ref: "#/components/parameters/unfinished"
        - $ref: "#/components/parameters/attention"
        - $ref: "#/components/parameters/in_doubt"
        - $ref: "#/components/parameters/stuck"
        - $ref: "#/components/parameters/managed"
        - $ref: "#/components/parameters/outcome"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/agent"
        - $ref: "#/components/parameters/op"
        - $ref: "#/components/parameters/saga"
        - $ref: "#/components/parameters/id_prefix"
        - $ref: "#/components/parameters/label"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/trouble"
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: cursor, in: query, description: "`next` of the page before.", schema: {type: string}}
      responses:
        "200":
          description: A page, without timelines, arguments and returned values. It may be short or empty, and still have a `next`.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    get:
      operationId: lookup
      tags: [transactions]
      summary: Give the present state, with the timeline
      description: It also takes an attempt, by which agents know their branches.
      parameters:
        - name: wait
          in: query
          description: How long to wait for the outcome first. `true` is 30s, and a duration may be up to 5m.
          schema: {type: string, default: "false", example: 10s}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/watch:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    get:
      operationId: watch
      tags: [transactions]
      summary: Follow a transaction until it has finished
      responses:
        "200":
          description: >-
            Server-sent events. A `result` event has a Result, at once and after each change. A `problem` event has a
            Problem, and is the last.
          content: {text/event-stream: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/signal:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: signal
      tags: [transactions]
      summary: Give a saga a signal
      description: It may come before the saga waits for it. The first value stands, and a repeat is harmless.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [name]
              properties:
                name: {type: string}
                value: {$ref: "#/components/schemas/Value"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queue:
    post:
      operationId: enqueue
      tags: [transactions]
      summary: Put one transaction or saga on the queue
      description: >-
        It takes the body of a submit. The work runs once for its id. If a coordinator does not accept it, it is rolled
        back with the reason `invalid`.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Transaction"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Transaction"}}
      responses:
        "202":
          description: JetStream has it. Until it has started, only a lookup with `wait` finds it.
          headers: {Location: {$ref: "#/components/headers/Location"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Problem"}
    get:
      operationId: queue
      tags: [service]
      summary: Count the transactions on the queue
      responses:
        "200":
          description: Their number, and the sequences of the first and the last.
          content:
            application/json:
              schema:
                type: object
                required: [waiting, first, last]
                properties: {waiting: {type: integer}, first: {type: integer}, last: {type: integer}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/check:
    post:
      operationId: check
      tags: [transactions]
      summary: Check one transaction or saga, and run nothing
      description: >-
        It takes the body of a submit, and gives the problem with which a submit would be refused for its content. Nothing
        is stored, and no agent is asked.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Transaction"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Transaction"}}
      responses:
        "200":
          description: A submit would be taken. Its work may still roll back.
          content:
            application/json:
              schema: {type: object, required: [valid], properties: {valid: {type: boolean, enum: [true]}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/steps/{token}/complete:
    parameters: [{$ref: "#/components/parameters/StepToken"}]
    post:
      operationId: completeStep
      tags: [transactions]
      summary: Complete a step that answers later
      description: The first answer stands, and a repeat is harmless.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                result: {description: Replaces what the step returned., nullable: true}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/steps/{token}/refuse:
    parameters: [{$ref: "#/components/parameters/StepToken"}]
    post:
      operationId: refuseStep
      tags: [transactions]
      summary: Refuse a step that answers later
      description: The step is compensated with those before it.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                message: {type: string}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}

  /v1/transactions/{id}/cancel:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: cancel
      tags: [operator]
      summary: Have a saga compensated
      description: It is refused once the pivot has completed.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/retry:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: retry
      tags: [operator]
      summary: Try a saga's failing steps and compensations now
      description: It only skips their delays.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/mark-compensated:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: markCompensated
      tags: [operator]
      summary: Say that a stuck compensation was done by hand
      description: It is tried no more, and the saga goes on with the steps before it.
      requestBody: {$ref: "#/components/requestBodies/MarkCompensated"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/mark-done:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: markDone
      tags: [operator]
      summary: Say that a step in trouble has taken effect
      description: It counts as completed. If its agent has run it too, the saga is damaged.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [step]
              properties:
                step: {type: string}
                result: {$ref: "#/components/schemas/Value"}
                by: {$ref: "#/components/schemas/By"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/mark-refused:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: markRefused
      tags: [operator]
      summary: Say that a step in trouble has had no effect
      description: Up to the pivot, the saga is compensated. After it, the step is given up, and the saga ends as damaged.
      requestBody: {$ref: "#/components/requestBodies/MarkCompensated"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/force:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: force
      tags: [operator]
      summary: Decide a transaction that is in doubt
      description: If the real decision turns out to differ, the transaction is damaged.
      requestBody: {$ref: "#/components/requestBodies/Force"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/cancel-resync:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: cancelResync
      tags: [operator]
      summary: Stop repeating a decision
      description: Whoever waits is released. The decision is kept for the agent that comes back and asks.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/forget:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: forget
      tags: [operator]
      summary: Take a transaction off the lists of unfinished work
      description: It must be damaged, or its resync cancelled. Nothing is mended.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/transactions/{id}/terminate:
    parameters: [{$ref: "#/components/parameters/ID"}, {$ref: "#/components/parameters/IDInQuery"}]
    post:
      operationId: terminate
      tags: [operator]
      summary: End a saga where it stands, as damaged
      description: Nothing more is run or compensated, so the steps that were done stay.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/bulk/{verb}:
    parameters:
      - {name: verb, in: path, required: true, schema: {type: string, enum: [retry, cancel, terminate, forget]}}
      - $ref: "#/components/parameters/unfinished"
      - $ref: "#/components/parameters/attention"
      - $ref: "#/components/parameters/in_doubt"
      - $ref: "#/components/parameters/stuck"
      - $ref: "#/components/parameters/managed"
      - $ref: "#/components/parameters/outcome"
      - $ref: "#/components/parameters/state"
      - $ref: "#/components/parameters/agent"
      - $ref: "#/components/parameters/op"
      - $ref: "#/components/parameters/saga"
      - $ref: "#/components/parameters/id_prefix"
      - $ref: "#/components/parameters/label"
      - $ref: "#/components/parameters/since"
      - $ref: "#/components/parameters/until"
      - $ref: "#/components/parameters/trouble"
    get:
      operationId: countBulk
      tags: [operator]
      summary: Count what passes the filter and can take the verb
      responses:
        "200":
          description: The count to confirm.
          content: {application/json: {schema: {type: object, required: [count], properties: {count: {type: integer}}}}}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: runBulk
      tags: [operator]
      summary: Carry out a verb for all that pass the filter
      description: If more pass than were confirmed, nothing is done. Closing the request stops it.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [count]
              properties:
                count: {type: integer}
                rate: {type: integer, default: 100, description: The most in a second.}
                by: {$ref: "#/components/schemas/By"}
      responses:
        "200":
          description: >-
            A line of JSON for each transaction, with `id`, `done`, `total`, and `error` if it could not be done. If `done`
            ends below `total`, the rest were not begun.
          content: {application/x-ndjson: {}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/agents/{agent}/retire:
    parameters: [{name: agent, in: path, required: true, schema: {type: string}}]
    post:
      operationId: retire
      tags: [operator]
      summary: Refuse new work for an agent, and take it off the lists and alerts
      description: What it has prepared stays locked until it is started again, which also ends its retirement.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "204": {description: It is retired.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/accept-journal:
    post:
      operationId: acceptJournal
      tags: [operator]
      summary: End the alarm about a journal that has lost entries
      description: From then on, a branch in doubt that the journal has no record of is rolled back.
      requestBody: {$ref: "#/components/requestBodies/Signature"}
      responses:
        "204": {description: No shard has an alarm.}
        default: {$ref: "#/components/responses/Problem"}

  /v1/agents:
    get:
      operationId: agents
      tags: [service]
      summary: List the registered agents
      responses:
        "200":
          description: The agents, by name.
          content:
            application/json:
              schema:
                type: object
                required: [agents]
                properties:
                  agents: {type: array, items: {$ref: "#/components/schemas/Agent"}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/trouble:
    get:
      operationId: trouble
      tags: [service]
      summary: Group what needs attention by its cause
      responses:
        "200":
          description: The groups, worst first.
          content:
            application/json:
              schema:
                type: object
                required: [trouble]
                properties:
                  trouble: {type: array, items: {$ref: "#/components/schemas/Trouble"}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/status:
    get:
      operationId: status
      tags: [service]
      summary: Describe each shard
      responses:
        "200":
          description: Counts and alarms.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Problem"}
  /metrics:
    get:
      operationId: metrics
      tags: [service]
      summary: Give this process's metrics
      responses:
        "200": {description: The Prometheus text format., content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Problem"}
  /healthz:
    get:
      operationId: alive
      tags: [service]
      summary: Say that the process runs
      security: []
      responses:
        "200": {description: It runs., content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Problem"}
  /readyz:
    get:
      operationId: ready
      tags: [service]
      summary: Say whether every shard is served
      description: If not, the status is 503. Only a caller with the token is told the cause.
      security: []
      responses:
        "200": {description: It is ready., content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Problem"}
  /openapi.yaml:
    get:
      operationId: document
      tags: [service]
      summary: Give this document
      security: []
      responses:
        "200": {description: This document., content: {application/yaml: {}}}
        default: {$ref: "#/components/responses/Problem"}
  /:
    get:
      operationId: console
      tags: [service]
      summary: Give the console's page
      security: []
      responses:
        "200": {description: The page., content: {text/html: {}}}
        default: {$ref: "#/components/responses/Problem"}
  /console/{file}:
    get:
      operationId: consoleFile
      tags: [service]
      summary: Give one of the console's files
      security: []
      parameters: [{name: file, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: The file., content: {text/javascript: {}, text/css: {}, image/svg+xml: {}}}
        default: {$ref: "#/components/responses/Problem"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "SYNCPOINT_HTTP_TOKEN, if the server has one."}
  parameters:
    ID:
      name: id
      in: path
      required: true
      description: The id, percent-encoded, or `-` if the query has it.
      schema: {type: string}
    IDInQuery:
      name: id
      in: query
      description: The id, for one that a client or proxy would change in a path, such as `..`.
      schema: {type: string}
    unfinished: {name: unfinished, in: query, description: Those that are unfinished or wait for an operator., schema: {type: boolean}}
    attention: {name: attention, in: query, description: "Those that are in doubt, stuck, damaged, in resync or waiting for an offline agent.", schema: {type: boolean}}
    in_doubt: {name: in_doubt, in: query, schema: {type: boolean}}
    stuck: {name: stuck, in: query, schema: {type: boolean}}
    managed: {name: managed, in: query, description: Those that an outside manager has yet to decide or forget., schema: {type: boolean}}
    outcome: {name: outcome, in: query, schema: {$ref: "#/components/schemas/Outcome"}}
    state: {name: state, in: query, description: "Those in this state, or unfinished with a step in it.", schema: {$ref: "#/components/schemas/State"}}
    agent: {name: agent, in: query, description: Those in which this agent takes part., schema: {type: string}}
    op: {name: op, in: query, description: Those that have this operation., schema: {type: string}}
    saga: {name: saga, in: query, description: Those that run the function of this name., schema: {type: string}}
    id_prefix: {name: id_prefix, in: query, schema: {type: string}}
    label: {name: label, in: query, description: "`KEY=VALUE`. It may be repeated.", schema: {type: array, items: {type: string}}}
    since: {name: since, in: query, description: "A duration ago such as 2h or 3d, a date in the server's time zone, or an RFC 3339 time.", schema: {type: string}}
    until: {name: until, in: query, description: Those that began before this time., schema: {type: string}}
    trouble: {name: trouble, in: query, description: The key of a group of trouble., schema: {type: string}}
    StepToken: {name: token, in: path, required: true, schema: {type: string}}
  headers:
    Location: {description: Where to look the transaction up., required: true, schema: {type: string}}
  requestBodies:
    Signature:
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            properties:
              by: {$ref: "#/components/schemas/By"}
    Force:
      required: true
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [outcome]
            properties:
              outcome: {type: string, enum: [committed, rolled_back]}
              by: {$ref: "#/components/schemas/By"}
    MarkCompensated:
      required: true
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [step]
            properties:
              step: {type: string}
              by: {$ref: "#/components/schemas/By"}
  responses:
    Result:
      description: The transaction's state.
      content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
    Problem:
      description: >-
        400 `invalid`; 401 `unauthorized`; 403 `operator_only`, `foreign_host` or `cross_site`; 404 `not_found`;
        405 `method_not_allowed`; 408 `too_slow`; 409 `id_reused` or `wrong_state`; 413 `too_large`; 429 `busy`;
        500 `internal`; 503 `unavailable`; 504 `unknown`. After 500 and 504 the request may have taken effect: send it again.
      headers:
        Retry-After: {description: "Seconds to wait, with 429 and 503.", schema: {type: integer}}
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}

  schemas:
    By: {type: string, description: "The operator's name, for the journal. It is the caller's address if left out."}
    Duration: {type: string, example: 1m30s}
    Value: {description: Any JSON., nullable: true}
    Labels: {type: object, additionalProperties: {type: string}, description: Up to 16 pairs of texts to search by.}
    Wait: {type: string, enum: ["yes", "no", inherit_or_yes, inherit_or_no]}
    Outcome: {type: string, enum: [committed, rolled_back, completed, compensated, damaged, pending, unknown]}
    Ending: {type: string, enum: [explicit, implicit]}
    State:
      type: string
      description: >-
        In two-phase commit: active, preparing, prepared, last_agent_pending, committing, committed, read_only,
        rollback_required, rolling_back or rolled_back. In a saga: waiting, running, awaiting_answer, sleeping,
        awaiting_signal, completed, refused, compensating, compensated, skipped, kept or terminated.
    Transaction:
      type: object
      description: "`branches` makes a two-phase commit. `steps` makes a saga, and so does a `function` that an agent hosts."
      additionalProperties: false
      properties:
        id: {type: string, description: Any text of up to 200 bytes. One is generated if it is left out.}
        branches: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
        function: {$ref: "#/components/schemas/Branch"}
        publish: {type: array, items: {$ref: "#/components/schemas/Message"}}
        timeout: {$ref: "#/components/schemas/Duration"}
        wait_for_outcome: {$ref: "#/components/schemas/Wait"}
        labels: {$ref: "#/components/schemas/Labels"}
        last_agent: {type: string, description: "The agent that is handed the decision, or `none`."}
        commit_id: {type: string, description: Stored with the decision.}
        both_waves: {type: boolean, description: Branches that changed nothing prepare and commit as well.}
        accept_reliable: {type: boolean, description: Answer as soon as a commit is durable.}
      example:
        id: pay-17
        branches:
          - {agent: bank-a, op: debit, args: {account: 1, amount: 30}}
          - {agent: bank-b, op: credit, args: {account: 2, amount: 30}}
    Branch:
      type: object
      additionalProperties: false
      required: [agent, op]
      properties:
        agent: {type: string}
        op: {type: string}
        args: {$ref: "#/components/schemas/Value"}
    Step:
      type: object
      description: >-
        One of these: an operation at an agent, `branches` of a two-phase transaction that `undo` compensates, the
        `function` of a child saga, a `sleep`, or a `signal`.
      additionalProperties: false
      properties:
        name: {type: string}
        agent: {type: string}
        op: {type: string}
        args: {$ref: "#/components/schemas/Value"}
        branches: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        undo: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        function: {$ref: "#/components/schemas/Branch"}
        sleep: {$ref: "#/components/schemas/Duration"}
        signal: {type: string, description: "The signal to wait for, whose value is the step's result."}
        when: {description: "A reference or a value. If it is false, null or 0, the step is skipped.", nullable: true}
        after: {type: array, items: {type: string}, description: "The steps that come first. If left out, the one before."}
        pivot: {type: boolean, description: The point of no return.}
        no_compensation: {type: boolean}
        retry: {$ref: "#/components/schemas/Retry"}
        timeout: {$ref: "#/components/schemas/Duration"}
    Retry:
      type: object
      additionalProperties: false
      properties:
        tries: {type: integer}
        initial: {$ref: "#/components/schemas/Duration"}
        max: {$ref: "#/components/schemas/Duration"}
    Message:
      type: object
      description: Published to JetStream if and only if the work is done.
      additionalProperties: false
      required: [subject]
      properties:
        subject: {type: string}
        data: {$ref: "#/components/schemas/Value"}
        bytes: {type: string, format: byte}
        header: {type: object, additionalProperties: {type: string}}
    Result:
      type: object
      required: [id, outcome, finished]
      properties:
        id: {type: string}
        outcome: {$ref: "#/components/schemas/Outcome"}
        finished: {type: boolean, description: False while any agent has yet to apply the outcome.}
        state: {$ref: "#/components/schemas/State"}
        reason: {$ref: "#/components/schemas/Reason"}
        resync_in_progress: {type: boolean}
        resync_cancelled: {type: boolean}
        forgotten: {type: boolean}
        wait_for_outcome: {$ref: "#/components/schemas/Wait"}
        attempt: {type: string}
        attempts: {type: integer}
        ending: {$ref: "#/components/schemas/Ending"}
        commit_id: {type: string}
        job: {type: string}
        superior: {type: string}
        labels: {$ref: "#/components/schemas/Labels"}
        forced: {$ref: "#/components/schemas/Forced"}
        branches: {type: array, items: {$ref: "#/components/schemas/BranchResult"}}
        steps: {type: array, items: {$ref: "#/components/schemas/StepResult"}}
        stuck: {type: boolean}
        started: {type: string, format: date-time}
        trace_id: {type: string}
        timeline: {type: array, items: {$ref: "#/components/schemas/Event"}}
    Reason:
      type: object
      required: [code]
      properties:
        code: {type: string, example: vote_timeout}
        status: {type: integer, description: 122 for a vote timeout.}
        agent: {type: string}
        step: {type: string}
        message: {type: string}
    Forced:
      type: object
      required: [outcome, by, at, ending]
      properties:
        outcome: {$ref: "#/components/schemas/Outcome"}
        by: {type: string}
        at: {type: string, format: date-time}
        ending: {$ref: "#/components/schemas/Ending"}
    BranchResult:
      type: object
      required: [agent, state]
      properties:
        agent: {type: string}
        via: {type: string, description: The agent that called this one.}
        state: {$ref: "#/components/schemas/State"}
        last_agent: {type: boolean}
        op: {type: string}
        args: {$ref: "#/components/schemas/Value"}
        more: {type: array, items: {$ref: "#/components/schemas/Branch"}, description: The agent's further operations.}
        results: {type: array, items: {$ref: "#/components/schemas/Value"}}
        wait_for_outcome: {$ref: "#/components/schemas/Wait"}
        forced: {$ref: "#/components/schemas/Forced"}
        damaged: {type: boolean, description: It did the opposite of the decision.}
        error: {type: string, description: The latest failure of a branch that is being retried.}
    StepResult:
      type: object
      required: [name, state]
      properties:
        name: {type: string}
        agent: {type: string}
        op: {type: string}
        state: {$ref: "#/components/schemas/State"}
        after: {type: array, items: {type: string}}
        pivot: {type: boolean}
        args: {$ref: "#/components/schemas/Value"}
        branches: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        undo: {type: array, items: {$ref: "#/components/schemas/Branch"}}
        no_compensation: {type: boolean}
        offline: {type: string, description: "An agent that the step has long waited for, as it is offline."}
        signal: {type: string}
        sleep: {$ref: "#/components/schemas/Duration"}
        until: {type: string, format: date-time, description: When the sleep or the wait for the signal ends.}
        child: {type: boolean, description: It is a child saga.}
        recorded: {type: boolean, description: It is only a value that the function has made.}
        transaction: {type: string, description: "The id of the step's latest two-phase transaction, or of its child saga."}
        result: {$ref: "#/components/schemas/Value"}
        failures: {type: integer}
        error: {type: string}
        next_try: {type: string, format: date-time}
        stuck: {type: boolean}
        needs_operator: {type: boolean, description: No agent can tell whether the stuck step has taken effect.}
        answered: {type: boolean}
        done_by: {type: string, description: "Who said what became of the step, or that its compensation was done by hand."}
    Event:
      type: object
      required: [us, kind]
      properties:
        us: {type: integer, format: int64, description: Microseconds since `started`.}
        kind: {type: string, example: wave.prepare}
        agent: {type: string}
        step: {type: string}
        detail: {type: string}
        repeats: {type: integer, description: Later events that were folded into this one.}
    Trouble:
      type: object
      required: [key, kind, count, example, oldest]
      properties:
        key: {type: string}
        kind: {type: string, description: "damaged, in_doubt, stuck, offline or resync."}
        count: {type: integer}
        summary: {type: string, example: 500 sagas fail to undo reserve at stock}
        agent: {type: string}
        op: {type: string}
        undoing: {type: boolean, description: What is stuck is a compensation.}
        example: {type: string, description: The id of the oldest.}
        oldest: {type: string, format: date-time}
        cause: {type: string, description: The error of the oldest.}
    Page:
      type: object
      required: [results]
      properties:
        results: {type: array, items: {$ref: "#/components/schemas/Result"}}
        next: {type: string, description: Left out on the last page.}
    Agent:
      type: object
      required: [name, online, replicas]
      properties:
        name: {type: string}
        online: {type: boolean}
        replicas: {type: integer}
        last_seen: {type: string, format: date-time}
        operations: {type: object, additionalProperties: {$ref: "#/components/schemas/Operation"}}
        resource: {type: string}
        database: {type: string, description: The identity of the database that has the agent's markers.}
        can_prepare: {type: boolean}
        stateless: {type: boolean}
        keeps: {type: boolean, description: Work that waits does not hold up the sweeping of its markers.}
        presume_nothing: {type: boolean}
        plain_database: {type: boolean}
        nobody_waits: {type: boolean}
        wait_for_outcome: {$ref: "#/components/schemas/Wait"}
    Operation:
      type: object
      properties:
        required: {type: array, items: {type: string}}
        optional: {type: array, items: {type: string}}
        nested: {type: array, items: {type: string}, description: "The fields within its arguments, as paths with dots."}
        hidden: {type: array, items: {type: string}, description: The arguments that no result shows.}
        read_only: {type: boolean, description: It changes nothing.}
        closed: {type: boolean, description: Any other argument is an error.}
        reserves: {type: boolean, description: "It is a try, with a cancel."}
        compensable: {type: boolean}
        function: {type: boolean, description: It is the function of a saga.}
    Status:
      type: object
      required: [namespace, time, shards]
      properties:
        namespace: {type: string}
        time: {type: string, format: date-time}
        trace_url: {type: string, description: "Where a trace is shown, with `{trace_id}` in it."}
        shards: {type: array, items: {$ref: "#/components/schemas/Shard"}}
    Shard:
      type: object
      required: [shard, shards, journal, owner, epoch, unfinished, in_doubt, stuck, damaged]
      properties:
        shard: {type: integer}
        shards: {type: integer}
        journal: {type: string}
        owner: {type: string}
        epoch: {type: string}
        alarm: {type: string, description: Set while the journal is suspected to have lost entries.}
        unfinished: {type: integer}
        in_doubt: {type: integer}
        stuck: {type: integer}
        damaged: {type: integer}
        oldest_in_doubt: {type: string, format: date-time}
        outcomes: {type: object, additionalProperties: {type: integer, format: int64}, description: What has finished in this epoch.}
    Problem:
      type: object
      required: [title, status, code, detail]
      properties:
        title: {type: string}
        status: {type: integer}
        code: {type: string, example: id_reused}
        detail: {type: string}
        id: {type: string, description: The transaction that the error is about.}
