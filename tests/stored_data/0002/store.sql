BEGIN TRANSACTION;
CREATE TABLE acl_access_types (
	name VARCHAR(200) NOT NULL, 
	part VARCHAR(200) NOT NULL, 
	PRIMARY KEY (name, part)
)
 WITHOUT ROWID

;
INSERT INTO "acl_access_types" VALUES('nothing','nothing');
INSERT INTO "acl_access_types" VALUES('review','review');
INSERT INTO "acl_access_types" VALUES('review','talk');
INSERT INTO "acl_access_types" VALUES('talk','comment');
INSERT INTO "acl_access_types" VALUES('talk','read');
INSERT INTO "acl_access_types" VALUES('talk','talk');
CREATE TABLE acl_action_grants (
	party VARCHAR(206) NOT NULL, 
	action VARCHAR(402) NOT NULL, 
	denied BOOLEAN NOT NULL, 
	expires BIGINT, 
	PRIMARY KEY (party, action)
)
 WITHOUT ROWID

;
INSERT INTO "acl_action_grants" VALUES('group:editors','*::view statistics',0,NULL);
INSERT INTO "acl_action_grants" VALUES('group:staff','content::edit',0,NULL);
INSERT INTO "acl_action_grants" VALUES('role:editor','article::edit',0,NULL);
INSERT INTO "acl_action_grants" VALUES('user:erin','article::edit',0,NULL);
INSERT INTO "acl_action_grants" VALUES('user:intern','article::edit',1,NULL);
INSERT INTO "acl_action_grants" VALUES('user:married','content::publish',1,NULL);
INSERT INTO "acl_action_grants" VALUES('user:quiet','content::display',1,NULL);
INSERT INTO "acl_action_grants" VALUES('user:temp','article::edit',0,32503593600000000);
CREATE TABLE acl_alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT acl_alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "acl_alembic_version" VALUES('0002');
CREATE TABLE acl_assignments (
	object_id BIGINT NOT NULL, 
	party VARCHAR(206) NOT NULL, 
	role VARCHAR(206) NOT NULL, 
	expires BIGINT, 
	PRIMARY KEY (object_id, party, role), 
	FOREIGN KEY(object_id) REFERENCES acl_objects (id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_assignments" VALUES(5,'user:bob','role:editor',NULL);
INSERT INTO "acl_assignments" VALUES(6,'user:dana','role:manager',NULL);
INSERT INTO "acl_assignments" VALUES(8,'user:carol','role:reviewer',NULL);
INSERT INTO "acl_assignments" VALUES(8,'user:past','role:editor',1582977600000001);
CREATE TABLE acl_grants (
	object_id BIGINT NOT NULL, 
	party VARCHAR(206) NOT NULL, 
	permission VARCHAR(200) NOT NULL, 
	denied BOOLEAN NOT NULL, 
	expires BIGINT, 
	PRIMARY KEY (object_id, party, permission), 
	FOREIGN KEY(object_id) REFERENCES acl_objects (id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_grants" VALUES(2,'everyone','read',0,NULL);
INSERT INTO "acl_grants" VALUES(13,'everyone','read',0,NULL);
INSERT INTO "acl_grants" VALUES(12,'group:editors','read',0,NULL);
INSERT INTO "acl_grants" VALUES(4,'group:staff','write',0,NULL);
INSERT INTO "acl_grants" VALUES(8,'group:writers','write',0,NULL);
INSERT INTO "acl_grants" VALUES(1,'role:editor','write',0,NULL);
INSERT INTO "acl_grants" VALUES(4,'role:reviewer','review',0,NULL);
INSERT INTO "acl_grants" VALUES(10,'user:Zoë "😀" ','read',0,NULL);
INSERT INTO "acl_grants" VALUES(1,'user:auditor','read',0,NULL);
INSERT INTO "acl_grants" VALUES(13,'user:erin','comment',0,NULL);
INSERT INTO "acl_grants" VALUES(12,'user:erin','read',0,NULL);
INSERT INTO "acl_grants" VALUES(12,'user:erin','write',0,NULL);
INSERT INTO "acl_grants" VALUES(4,'user:mallory','read',1,NULL);
INSERT INTO "acl_grants" VALUES(9,'user:married','read',0,NULL);
INSERT INTO "acl_grants" VALUES(9,'user:past','read',0,1582977600000001);
INSERT INTO "acl_grants" VALUES(4,'user:past','read',1,1582977600000001);
INSERT INTO "acl_grants" VALUES(9,'user:temp','read',0,32503593600000000);
CREATE TABLE acl_history (
	id INTEGER NOT NULL, 
	changed_at BIGINT NOT NULL, 
	actor VARCHAR(206), 
	verb VARCHAR(40) NOT NULL, 
	party VARCHAR(206), 
	other_party VARCHAR(206), 
	object VARCHAR(402), 
	details TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "acl_history" VALUES(1,1797839308777730,NULL,'set_lease',NULL,NULL,NULL,'{"seconds":0.002}');
INSERT INTO "acl_history" VALUES(2,1797839308805271,'user:admin','add_object',NULL,NULL,'article:2','{"parent":"site","inherit":true}');
INSERT INTO "acl_history" VALUES(3,1797839308805271,'user:admin','add_object',NULL,NULL,'folder:1','{"parent":"site","inherit":true}');
INSERT INTO "acl_history" VALUES(4,1797839308805271,'user:admin','add_object',NULL,NULL,'folder:2','{"parent":"folder:1","inherit":true}');
INSERT INTO "acl_history" VALUES(5,1797839308805271,'user:admin','set_inherit',NULL,NULL,'folder:2','{"inherit":false}');
INSERT INTO "acl_history" VALUES(6,1797839308805271,'user:admin','add_object',NULL,NULL,'folder:private','{"parent":"site","inherit":false}');
INSERT INTO "acl_history" VALUES(7,1797839308805271,'user:admin','add_object',NULL,NULL,'folder:top','{"parent":"root","inherit":true}');
INSERT INTO "acl_history" VALUES(8,1797839308805271,'user:admin','add_object',NULL,NULL,'article:1','{"parent":"folder:1","inherit":true}');
INSERT INTO "acl_history" VALUES(9,1797839308805271,'user:admin','move',NULL,NULL,'article:2','{"parent":"folder:2"}');
INSERT INTO "acl_history" VALUES(10,1797839308805271,'user:admin','add_object',NULL,NULL,'article:3','{"parent":"folder:private","inherit":true}');
INSERT INTO "acl_history" VALUES(11,1797839308805271,'user:admin','add_object',NULL,NULL,'article:a/b ''é''
%_\','{"parent":"folder:top","inherit":true}');
INSERT INTO "acl_history" VALUES(12,1797839308805271,'user:admin','add_object',NULL,NULL,'article:6','{"parent":"site","inherit":true}');
INSERT INTO "acl_history" VALUES(13,1797839308876593,'deploy','grant','everyone',NULL,'site','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(14,1797839308876593,'deploy','grant','user:auditor',NULL,'root','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(15,1797839308876593,'deploy','add_member','user:alice','group:editors',NULL,'{"group":"group:editors"}');
INSERT INTO "acl_history" VALUES(16,1797839308876593,'deploy','add_member','group:editors','group:staff',NULL,'{"group":"group:staff"}');
INSERT INTO "acl_history" VALUES(17,1797839308876593,'deploy','add_member','user:intern','group:staff',NULL,'{"group":"group:staff"}');
INSERT INTO "acl_history" VALUES(18,1797839308876593,'deploy','add_member','user:temp','group:writers',NULL,'{"group":"group:writers","expires":"2999-12-31T00:00:00+00:00"}');
INSERT INTO "acl_history" VALUES(19,1797839308876593,'deploy','add_member','user:past','group:staff',NULL,'{"group":"group:staff","expires":"2020-02-29T12:00:00.000001+00:00"}');
INSERT INTO "acl_history" VALUES(20,1797839308876593,'deploy','grant','group:staff',NULL,'folder:1','{"permission":"admin"}');
INSERT INTO "acl_history" VALUES(21,1797839308876593,'deploy','grant','group:staff',NULL,'folder:1','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(22,1797839308876593,'deploy','revoke','group:staff',NULL,'folder:1','{"permission":"admin"}');
INSERT INTO "acl_history" VALUES(23,1797839308876593,'deploy','grant','group:writers',NULL,'article:1','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(24,1797839308876593,'deploy','grant_action','group:staff',NULL,NULL,'{"action":"content::edit"}');
INSERT INTO "acl_history" VALUES(25,1797839308876593,'deploy','grant_action','group:editors',NULL,NULL,'{"action":"*::view statistics"}');
INSERT INTO "acl_history" VALUES(26,1797839308876593,'deploy','grant_action','user:temp',NULL,NULL,'{"action":"article::edit","expires":"2999-12-31T00:00:00+00:00"}');
INSERT INTO "acl_history" VALUES(27,1797839308876593,'deploy','deny_action','user:intern',NULL,NULL,'{"action":"article::edit"}');
INSERT INTO "acl_history" VALUES(28,1797839308876593,'deploy','grant_action','role:editor',NULL,NULL,'{"action":"article::edit"}');
INSERT INTO "acl_history" VALUES(29,1797839308876593,'deploy','grant_action','user:erin',NULL,NULL,'{"action":"article::edit"}');
INSERT INTO "acl_history" VALUES(30,1797839308876593,'deploy','grant','role:editor',NULL,'root','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(31,1797839308876593,'deploy','assign','user:bob','role:editor','folder:2','{"role":"role:editor"}');
INSERT INTO "acl_history" VALUES(32,1797839308876593,'deploy','assign','user:past','role:editor','article:1','{"role":"role:editor","expires":"2020-02-29T12:00:00.000001+00:00"}');
INSERT INTO "acl_history" VALUES(33,1797839308876593,'deploy','assign','user:dana','role:manager','folder:private','{"role":"role:manager"}');
INSERT INTO "acl_history" VALUES(34,1797839308876593,'deploy','define_access_type',NULL,NULL,NULL,'{"name":"nothing","permissions":[]}');
INSERT INTO "acl_history" VALUES(35,1797839308876593,'deploy','define_access_type',NULL,NULL,NULL,'{"name":"talk","permissions":["comment","read"]}');
INSERT INTO "acl_history" VALUES(36,1797839308876593,'deploy','define_access_type',NULL,NULL,NULL,'{"name":"review","permissions":["talk"]}');
INSERT INTO "acl_history" VALUES(37,1797839308876593,'deploy','define_role','role:reviewer',NULL,'folder:1','{}');
INSERT INTO "acl_history" VALUES(38,1797839308876593,'deploy','assign','user:carol','role:reviewer','article:1','{"role":"role:reviewer"}');
INSERT INTO "acl_history" VALUES(39,1797839308876593,'deploy','grant','role:reviewer',NULL,'folder:1','{"permission":"review"}');
INSERT INTO "acl_history" VALUES(40,1797839308876593,'deploy','deny','user:mallory',NULL,'folder:1','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(41,1797839308876593,'deploy','deny','user:past',NULL,'folder:1','{"permission":"read","expires":"2020-02-29T12:00:00.000001+00:00"}');
INSERT INTO "acl_history" VALUES(42,1797839308876593,'deploy','grant','user:temp',NULL,'article:3','{"permission":"read","expires":"2999-12-31T00:00:00+00:00"}');
INSERT INTO "acl_history" VALUES(43,1797839308876593,'deploy','grant','user:past',NULL,'article:3','{"permission":"read","expires":"2020-02-29T12:00:00.000001+00:00"}');
INSERT INTO "acl_history" VALUES(44,1797839308876593,'deploy','grant','user:Zoë "😀" ',NULL,'article:a/b ''é''
%_\','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(45,1797839308876593,'deploy','set_template',NULL,NULL,NULL,'{"action":"folder::create_article","template":{"creator":["read","write"],"group:editors":["read"]}}');
INSERT INTO "acl_history" VALUES(46,1797839308876593,'deploy','set_template',NULL,NULL,NULL,'{"action":"content::publish","template":{"everyone":["read"],"creator":["comment"]}}');
INSERT INTO "acl_history" VALUES(47,1797839308960346,NULL,'add_object','user:erin',NULL,'article:4','{"parent":"folder:1","inherit":false,"via":"folder::create_article"}');
INSERT INTO "acl_history" VALUES(48,1797839308960346,NULL,'grant','user:erin',NULL,'article:4','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(49,1797839308960346,NULL,'grant','user:erin',NULL,'article:4','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(50,1797839308960346,NULL,'grant','group:editors',NULL,'article:4','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(51,1797839308977413,NULL,'add_object','user:erin',NULL,'article:5','{"parent":"folder:1","inherit":false,"via":"folder::create_article"}');
INSERT INTO "acl_history" VALUES(52,1797839308977413,NULL,'grant','user:erin',NULL,'article:5','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(53,1797839308977413,NULL,'grant','user:erin',NULL,'article:5','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(54,1797839308977413,NULL,'grant','group:editors',NULL,'article:5','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(55,1797839308992180,NULL,'apply_template',NULL,NULL,'article:5','{"action":"article::publish"}');
INSERT INTO "acl_history" VALUES(56,1797839308992180,NULL,'revoke','group:editors',NULL,'article:5','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(57,1797839308992180,NULL,'revoke','user:erin',NULL,'article:5','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(58,1797839308992180,NULL,'revoke','user:erin',NULL,'article:5','{"permission":"write"}');
INSERT INTO "acl_history" VALUES(59,1797839308992180,NULL,'grant','user:erin',NULL,'article:5','{"permission":"comment"}');
INSERT INTO "acl_history" VALUES(60,1797839308992180,NULL,'grant','everyone',NULL,'article:5','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(61,1797839309016392,NULL,'grant','user:gone',NULL,'article:3','{"permission":"read"}');
INSERT INTO "acl_history" VALUES(62,1797839309032295,NULL,'add_member','user:gone','group:staff',NULL,'{"group":"group:staff"}');
INSERT INTO "acl_history" VALUES(63,1797839309047398,NULL,'assign','user:gone','role:editor','root','{"role":"role:editor"}');
INSERT INTO "acl_history" VALUES(64,1797839309060280,NULL,'grant_action','user:gone',NULL,NULL,'{"action":"article::edit"}');
INSERT INTO "acl_history" VALUES(65,1797839309071743,NULL,'revoke_action','user:gone',NULL,NULL,'{"action":"article::edit"}');
INSERT INTO "acl_history" VALUES(66,1797839309087091,NULL,'remove_member','user:gone','group:staff',NULL,'{"group":"group:staff"}');
INSERT INTO "acl_history" VALUES(67,1797839309108219,NULL,'unassign','user:gone','role:editor','root','{"role":"role:editor"}');
INSERT INTO "acl_history" VALUES(68,1797839309124171,NULL,'remove_party','user:gone',NULL,NULL,'{}');
INSERT INTO "acl_history" VALUES(69,1797839309144165,NULL,'remove_object',NULL,NULL,'article:6','{}');
INSERT INTO "acl_history" VALUES(70,1798090092591947,NULL,'grant','user:maiden',NULL,'article:3','{"permission":"read","before":[]}');
INSERT INTO "acl_history" VALUES(71,1798090092608480,NULL,'rename_party','user:maiden','user:married',NULL,'{"to":"user:married","before":[["rename_party","user:married","user:maiden"]]}');
INSERT INTO "acl_history" VALUES(72,1798090092638220,NULL,'deny_action','user:married',NULL,NULL,'{"action":"content::publish","before":[]}');
INSERT INTO "acl_history" VALUES(73,1798090092646078,NULL,'deny_action','user:quiet',NULL,NULL,'{"action":"content::discuss","before":[]}');
INSERT INTO "acl_history" VALUES(74,1798090092651588,NULL,'rename_action',NULL,NULL,NULL,'{"action":"content::discuss","to":"content::display","before":[["rename_action","content::display","content::discuss"]]}');
CREATE TABLE acl_lanes (
	id INTEGER NOT NULL, 
	stamp BIGINT NOT NULL, 
	PRIMARY KEY (id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_lanes" VALUES(0,0);
INSERT INTO "acl_lanes" VALUES(1,0);
INSERT INTO "acl_lanes" VALUES(2,0);
INSERT INTO "acl_lanes" VALUES(3,0);
INSERT INTO "acl_lanes" VALUES(4,0);
INSERT INTO "acl_lanes" VALUES(5,0);
INSERT INTO "acl_lanes" VALUES(6,0);
INSERT INTO "acl_lanes" VALUES(7,0);
INSERT INTO "acl_lanes" VALUES(8,0);
INSERT INTO "acl_lanes" VALUES(9,0);
INSERT INTO "acl_lanes" VALUES(10,0);
INSERT INTO "acl_lanes" VALUES(11,0);
INSERT INTO "acl_lanes" VALUES(12,0);
INSERT INTO "acl_lanes" VALUES(13,0);
INSERT INTO "acl_lanes" VALUES(14,0);
INSERT INTO "acl_lanes" VALUES(15,0);
CREATE TABLE acl_lineage (
	object_id BIGINT NOT NULL, 
	ancestor_id BIGINT NOT NULL, 
	distance INTEGER NOT NULL, 
	reaches BOOLEAN NOT NULL, 
	number BIGINT, 
	PRIMARY KEY (object_id, ancestor_id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_lineage" VALUES(1,1,0,1,NULL);
INSERT INTO "acl_lineage" VALUES(2,1,1,1,NULL);
INSERT INTO "acl_lineage" VALUES(2,2,0,1,NULL);
INSERT INTO "acl_lineage" VALUES(3,1,4,1,2);
INSERT INTO "acl_lineage" VALUES(3,2,3,0,2);
INSERT INTO "acl_lineage" VALUES(3,3,0,1,2);
INSERT INTO "acl_lineage" VALUES(3,4,2,0,2);
INSERT INTO "acl_lineage" VALUES(3,5,1,1,2);
INSERT INTO "acl_lineage" VALUES(4,1,2,1,1);
INSERT INTO "acl_lineage" VALUES(4,2,1,1,1);
INSERT INTO "acl_lineage" VALUES(4,4,0,1,1);
INSERT INTO "acl_lineage" VALUES(5,1,3,1,2);
INSERT INTO "acl_lineage" VALUES(5,2,2,0,2);
INSERT INTO "acl_lineage" VALUES(5,4,1,0,2);
INSERT INTO "acl_lineage" VALUES(5,5,0,1,2);
INSERT INTO "acl_lineage" VALUES(6,1,2,1,NULL);
INSERT INTO "acl_lineage" VALUES(6,2,1,0,NULL);
INSERT INTO "acl_lineage" VALUES(6,6,0,1,NULL);
INSERT INTO "acl_lineage" VALUES(7,1,1,1,NULL);
INSERT INTO "acl_lineage" VALUES(7,7,0,1,NULL);
INSERT INTO "acl_lineage" VALUES(8,1,3,1,1);
INSERT INTO "acl_lineage" VALUES(8,2,2,1,1);
INSERT INTO "acl_lineage" VALUES(8,4,1,1,1);
INSERT INTO "acl_lineage" VALUES(8,8,0,1,1);
INSERT INTO "acl_lineage" VALUES(9,1,3,1,3);
INSERT INTO "acl_lineage" VALUES(9,2,2,0,3);
INSERT INTO "acl_lineage" VALUES(9,6,1,1,3);
INSERT INTO "acl_lineage" VALUES(9,9,0,1,3);
INSERT INTO "acl_lineage" VALUES(10,1,2,1,NULL);
INSERT INTO "acl_lineage" VALUES(10,7,1,1,NULL);
INSERT INTO "acl_lineage" VALUES(10,10,0,1,NULL);
INSERT INTO "acl_lineage" VALUES(12,1,3,1,4);
INSERT INTO "acl_lineage" VALUES(12,2,2,0,4);
INSERT INTO "acl_lineage" VALUES(12,4,1,0,4);
INSERT INTO "acl_lineage" VALUES(12,12,0,1,4);
INSERT INTO "acl_lineage" VALUES(13,1,3,1,5);
INSERT INTO "acl_lineage" VALUES(13,2,2,0,5);
INSERT INTO "acl_lineage" VALUES(13,4,1,0,5);
INSERT INTO "acl_lineage" VALUES(13,13,0,1,5);
CREATE TABLE acl_log (
	revision INTEGER NOT NULL, 
	previous_token BIGINT NOT NULL, 
	touched TEXT, 
	PRIMARY KEY (revision)
);
INSERT INTO "acl_log" VALUES(1,1621226625214648073,'[[],[]]');
INSERT INTO "acl_log" VALUES(2,3953391681879961950,'[[],[]]');
INSERT INTO "acl_log" VALUES(3,1401256975164328697,'[["article:1","article:2","article:3","article:6","article:a/b ''é''\n%_\\","folder:1","folder:2","folder:private","folder:top"],[]]');
INSERT INTO "acl_log" VALUES(4,1684313562015009135,NULL);
INSERT INTO "acl_log" VALUES(5,3992482729285098688,'[["article:4"],[]]');
INSERT INTO "acl_log" VALUES(6,2360064920970566623,'[["article:5"],[]]');
INSERT INTO "acl_log" VALUES(7,4195718859781482857,'[["article:5"],[]]');
INSERT INTO "acl_log" VALUES(8,1028257919554743985,'[["article:3"],[]]');
INSERT INTO "acl_log" VALUES(9,4534395539934567815,'[[],["user:gone"]]');
INSERT INTO "acl_log" VALUES(10,1481789517784436633,'[["root"],["user:gone"]]');
INSERT INTO "acl_log" VALUES(11,4255374482980093794,'[[],["user:gone"]]');
INSERT INTO "acl_log" VALUES(12,2868145311922261754,'[[],["user:gone"]]');
INSERT INTO "acl_log" VALUES(13,2633668330297631582,'[[],["user:gone"]]');
INSERT INTO "acl_log" VALUES(14,2611712263892266290,'[["root"],["user:gone"]]');
INSERT INTO "acl_log" VALUES(15,3921872409760230339,NULL);
INSERT INTO "acl_log" VALUES(16,3827870497690009155,'[["article:6"],[]]');
INSERT INTO "acl_log" VALUES(17,2911840187059468552,'[["article:3"],[]]');
INSERT INTO "acl_log" VALUES(18,2974919835861973688,NULL);
INSERT INTO "acl_log" VALUES(19,619239019410329109,'[[],["user:married"]]');
INSERT INTO "acl_log" VALUES(20,1751028510371298669,'[[],["user:quiet"]]');
INSERT INTO "acl_log" VALUES(21,1016109093083602675,NULL);
CREATE TABLE acl_members (
	party VARCHAR(206) NOT NULL, 
	group_name VARCHAR(206) NOT NULL, 
	expires BIGINT, 
	PRIMARY KEY (party, group_name)
)
 WITHOUT ROWID

;
INSERT INTO "acl_members" VALUES('group:editors','group:staff',NULL);
INSERT INTO "acl_members" VALUES('user:alice','group:editors',NULL);
INSERT INTO "acl_members" VALUES('user:intern','group:staff',NULL);
INSERT INTO "acl_members" VALUES('user:past','group:staff',1582977600000001);
INSERT INTO "acl_members" VALUES('user:temp','group:writers',32503593600000000);
CREATE TABLE acl_objects (
	id INTEGER NOT NULL, 
	name VARCHAR(402) NOT NULL, 
	number BIGINT, 
	parent_id BIGINT, 
	inherit BOOLEAN NOT NULL, 
	creator VARCHAR(206), 
	via VARCHAR(402), 
	PRIMARY KEY (id), 
	FOREIGN KEY(parent_id) REFERENCES acl_objects (id)
);
INSERT INTO "acl_objects" VALUES(1,'root',NULL,NULL,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(2,'site',NULL,1,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(3,'article:2',2,5,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(4,'folder:1',1,2,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(5,'folder:2',2,4,0,NULL,NULL);
INSERT INTO "acl_objects" VALUES(6,'folder:private',NULL,2,0,NULL,NULL);
INSERT INTO "acl_objects" VALUES(7,'folder:top',NULL,1,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(8,'article:1',1,4,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(9,'article:3',3,6,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(10,'article:a/b ''é''
%_\',NULL,7,1,NULL,NULL);
INSERT INTO "acl_objects" VALUES(12,'article:4',4,4,0,'user:erin','folder::create_article');
INSERT INTO "acl_objects" VALUES(13,'article:5',5,4,0,'user:erin','folder::create_article');
CREATE TABLE acl_roles (
	role VARCHAR(206) NOT NULL, 
	object_id BIGINT NOT NULL, 
	PRIMARY KEY (role), 
	FOREIGN KEY(object_id) REFERENCES acl_objects (id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_roles" VALUES('role:reviewer',4);
CREATE TABLE acl_state (
	id INTEGER NOT NULL, 
	revision BIGINT NOT NULL, 
	token BIGINT NOT NULL, 
	lease BIGINT NOT NULL, 
	writer_wait BIGINT NOT NULL, 
	lease_revision BIGINT NOT NULL, settled_id BIGINT DEFAULT 0 NOT NULL, 
	PRIMARY KEY (id)
)
 WITHOUT ROWID

;
INSERT INTO "acl_state" VALUES(1,21,873270695223970811,2000,2000,0,13);
CREATE TABLE acl_templates (
	action VARCHAR(402) NOT NULL, 
	entries TEXT NOT NULL, 
	PRIMARY KEY (action)
)
 WITHOUT ROWID

;
INSERT INTO "acl_templates" VALUES('content::publish','{"creator":["comment"],"everyone":["read"]}');
INSERT INTO "acl_templates" VALUES('folder::create_article','{"creator":["read","write"],"group:editors":["read"]}');
CREATE INDEX acl_objects_by_parent ON acl_objects (parent_id);
CREATE UNIQUE INDEX acl_objects_by_name ON acl_objects (name);
CREATE INDEX acl_lineage_by_ancestor ON acl_lineage (ancestor_id, reaches, number);
CREATE INDEX acl_action_grants_by_action ON acl_action_grants (action);
CREATE INDEX acl_members_by_group ON acl_members (group_name);
CREATE INDEX acl_history_by_object ON acl_history (object, id) WHERE object IS NOT NULL;
CREATE INDEX acl_history_by_other_party ON acl_history (other_party, id) WHERE other_party IS NOT NULL;
CREATE INDEX acl_history_by_party ON acl_history (party, id) WHERE party IS NOT NULL;
CREATE INDEX acl_grants_by_party ON acl_grants (party, denied, permission, expires);
CREATE INDEX acl_assignments_by_party ON acl_assignments (party, role);
CREATE INDEX acl_assignments_by_role ON acl_assignments (role);
CREATE INDEX acl_roles_by_object ON acl_roles (object_id);
CREATE INDEX acl_history_by_actor ON acl_history (actor, id) WHERE actor IS NOT NULL;
CREATE INDEX acl_objects_cut_off ON acl_objects (inherit, name) WHERE inherit = FALSE;
COMMIT;
