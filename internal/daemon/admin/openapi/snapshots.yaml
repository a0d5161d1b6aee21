paths:
  /v1/volumes/{name}/rollback:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: rollBackVolume
      summary: Return a volume that is not attached to one of its snapshots
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Rollback'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/snapshots:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: listSnapshots
      parameters: [{$ref: '#/components/parameters/Label'}]
      summary: List the snapshots of a volume, and of deleted ones of its name
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createSnapshot
      summary: Take a snapshot
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateSnapshot'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Snapshot'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/snapshots/{snapshot}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: snapshot, in: path, required: true, schema: {type: string}}
    delete:
      operationId: deleteSnapshot
      summary: Delete a snapshot and merge its layer
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/snapshots:
    get:
      operationId: listAllSnapshots
      parameters:
        - {$ref: '#/components/parameters/Label'}
        - {name: frees, in: query, description: With false no table is read and frees is left out, schema: {type: boolean}}
      summary: List every snapshot, with what deleting it would free
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createSnapshots
      summary: Take a snapshot of several volumes at one instant
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateSnapshots'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/snapshots/diff:
    get:
      operationId: diffSnapshots
      summary: The ranges in which two snapshots, each a VOLUME@SNAPSHOT, may differ
      parameters:
        - {name: from, in: query, required: true, schema: {type: string}}
        - {name: to, in: query, required: true, schema: {type: string}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Diff'}}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    ListedSnapshot:
      type: object
      allOf: [{$ref: '#/components/schemas/Snapshot'}]
      properties:
        volume: {type: string}
        volume_deleted: {type: boolean}
        labels: {type: object, additionalProperties: {type: string}, description: Those of its volume}
        frees: {type: integer, description: The bytes that deleting only this snapshot would free. Missing if they could not be counted.}
    CreateSnapshot:
      type: object
      required: [name]
      properties:
        name: {type: string}
    CreateSnapshots:
      type: object
      required: [volumes, name]
      properties:
        volumes: {type: array, items: {type: string}, minItems: 1, maxItems: 64}
        name: {type: string}
    Rollback:
      type: object
      required: [snapshot]
      properties:
        snapshot: {type: string}
    Diff:
      type: object
      properties:
        ranges: {type: array, items: {$ref: '#/components/schemas/Range'}, maxItems: 262144}
