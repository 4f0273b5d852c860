// A block of rock, 1 m by 0.6 m, with four fractures that cross.
//     gmsh -2 fractures.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.6};
ends[] = {0, 0.42, 0.8, 0.1,   0, 0.16, 0.7, 0.52,   0.4, 0.5, 1, 0.3,   0.55, 0.06, 1, 0.2};
For k In {0:3}
  Point(11 + 2*k) = {ends[4*k], ends[4*k + 1], 0};
  Point(12 + 2*k) = {ends[4*k + 2], ends[4*k + 3], 0};
  Line(11 + k) = {11 + 2*k, 12 + 2*k};
EndFor
BooleanFragments{Surface{1}; Curve{11:14}; Delete;}{}
e = 1e-6;
Physical Surface("rock") = Surface{:};
Physical Curve("inlet") = Curve In BoundingBox{-e, -1, -1, e, 1, 1};
Physical Curve("outlet") = Curve In BoundingBox{1 - e, -1, -1, 1 + e, 1, 1};
Physical Curve("cracks") = Curve In BoundingBox{-1, 0.01, -1, 2, 0.59, 1};
Physical Curve("cracks") -= Curve In BoundingBox{-e, -1, -1, e, 1, 1};
Physical Curve("cracks") -= Curve In BoundingBox{1 - e, -1, -1, 1 + e, 1, 1};
Mesh.MeshSizeMax = 0.08;
